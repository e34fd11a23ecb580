"""Predicting a picture from earlier ones that the other end holds."""
