"""One verdict, made of data, and how it is said in words and in JSON."""
