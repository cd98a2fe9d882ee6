"""New rows and a finished map: placing them, growing the map, their novelty, and going back from points to rows."""
