# A flat panel on a circular orbit, large enough for a chest or a head.
format_version: 2
beam: cone
detector_count: 512         # columns
detector_rows: 384
detector_spacing: 1.5       # mm, at the detector; rows are as far apart
source_to_center: 1000.0    # mm
source_to_detector: 1500.0  # mm
views: 64
arc: 360                    # degrees, end point left out
start_angle: 0              # degrees
image_size: 256             # pixels
pixel_size: 1.0             # mm; slices are as far apart
slice_count: 256
