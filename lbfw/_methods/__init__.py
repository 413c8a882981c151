"""The methods, one to a file or folder. `runs`, `iteration` and `ascent` are what they share."""
