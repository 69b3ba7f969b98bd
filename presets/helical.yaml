# The clinical scanner with 64 rows, on a helix at a pitch of 1.
format_version: 3
beam: cone
detector: curved
detector_count: 736
detector_rows: 64
detector_spacing: 1.2858    # mm, at the detector
row_spacing: 1.0947         # mm, at the detector; 0.6 at the axis
source_to_center: 595.0     # mm
source_to_detector: 1085.6  # mm
feed: 38.4                  # mm in a turn
views_per_turn: 64          # there are as many turns as the slices need
start_angle: 0              # degrees
image_size: 512             # pixels
pixel_size: 0.7             # mm
