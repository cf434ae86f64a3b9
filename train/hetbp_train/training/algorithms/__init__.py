"""The training algorithms, one in each file, and the parts that several of them share."""
