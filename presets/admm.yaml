# The scanner of ADMM-SVNet and ADMM-TransNet.
# Its detector sees 51.7 mm, which cannot hold the papers' 256 pixels of 1 mm. So the distances are
# the papers', and every image is scaled so that its corners lie in the field too.
format_version: 2
beam: fan
detector: flat
detector_count: 512
detector_spacing: 0.127     # mm, at the detector
detector_offset: 0.0        # elements
source_to_center: 1050.5    # mm
source_to_detector: 1320.5  # mm
views: 64
arc: 360                    # degrees, end point left out
start_angle: 0              # degrees
image_size: 256             # pixels
pixel_size: 0.1428          # mm
fit_to_field: corners
