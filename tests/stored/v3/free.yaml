format_version: 3
beam: cone
detector_count: 16
detector_rows: 12
matrices: matrices.txt
shifts: shifts.csv
