"""Writers of the formats for volumes that other programs use, and the parts that writers share.

A format's module has `write(path, layout, slices)`, and `record(path)` for the record of the run.
The slices come in the type `layout.stored_type`.
"""
