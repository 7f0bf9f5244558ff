"""Reading data: public data sets, and the files that users bring."""
