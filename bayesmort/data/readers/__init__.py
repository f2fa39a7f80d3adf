"""One reader for each format, over shared handling of files, numbers and choices."""
