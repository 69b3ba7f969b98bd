# MIST-net's cardiac scanner: every 30th of 2200 views, until there are 48.
# The paper gives a field of 498 mm and no element size, so the spacing is the one that gives that field.
format_version: 1
beam: fan
detector: curved
detector_count: 880
detector_spacing: 1.1327    # mm, at the detector
detector_offset: 0.0        # elements
source_to_center: 538.5     # mm
source_to_detector: 1036.8  # mm
views: 48
arc: 235.636364             # degrees, end point left out
start_angle: 0              # degrees
image_size: 512             # pixels
pixel_size: 0.9727          # mm
