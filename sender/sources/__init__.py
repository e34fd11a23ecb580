"""Where pictures come from: folders, watching them, and coding what they hold."""
