"""Tables in CSV and xlsx files, as cells of text and as numbers."""
