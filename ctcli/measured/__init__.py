"""From a file's numbers to a scan that can be trusted: geometry, counts, centre and flaws."""
