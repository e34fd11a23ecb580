"""Transfer state, the client, the listener and the viewer. Private."""
