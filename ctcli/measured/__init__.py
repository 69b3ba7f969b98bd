"""From a file's numbers to a scan that can be trusted: geometry, counts, centre and flaws.

Its modules import `scipy` alone, which loads each of its parts on first use.
"""
