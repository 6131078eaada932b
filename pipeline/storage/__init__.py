"""Files in a folder or on S3, and results that are computed once."""
