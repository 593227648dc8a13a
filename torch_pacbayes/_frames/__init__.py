"""From a frame's columns to features. This needs pandas, so it is imported only for a frame."""
