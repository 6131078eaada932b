# Joins a running Ray cluster. Set storage to a folder or an s3:// URI that all nodes share.
address: auto
storage: relight
