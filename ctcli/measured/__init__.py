"""The steps that turn a file's numbers into a scan: geometry, counts, centre and repairs.

Its modules import `scipy` alone, which loads each of its parts on first use.
"""
