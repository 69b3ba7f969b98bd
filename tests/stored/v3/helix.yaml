format_version: 3
beam: cone
detector: curved
detector_count: 24
detector_rows: 4
detector_spacing: 12
source_to_center: 250
source_to_detector: 500
feed: 20
views_per_turn: 8
spot_shifts: [[0.2, 0, 0], [0.2, -0.7, 5]]
