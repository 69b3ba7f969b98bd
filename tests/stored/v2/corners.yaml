format_version: 2
beam: parallel
detector_count: 24
detector_spacing: 1
fit_to_field: corners
