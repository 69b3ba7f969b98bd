# A whole-body scanner with a curved detector: the default.
format_version: 1
beam: fan
detector: curved
detector_count: 736
detector_spacing: 1.2858    # mm, at the detector
detector_offset: 0.0        # elements
source_to_center: 595.0     # mm
source_to_detector: 1085.6  # mm
views: 64
arc: 360                    # degrees, end point left out
start_angle: 0              # degrees
image_size: 512             # pixels
pixel_size: 0.7             # mm
