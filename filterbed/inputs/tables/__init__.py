"""Tables from the files that loggers, spreadsheets and numerical tools write.

`opening` tells the format and gets a file's `Contents`; a `Table` hands out its columns as numbers. Whatever is
inferred on the way is kept in words, for the user. Only `source` and `names` can be imported without pyarrow.
"""
