# TransItNet's scan, from the AAPM DL-sparse-view CT challenge: 128 fan views of a 512 x 512 image.
# The paper gives no distances or detector. These are our choice, for a field of 180 mm. Every image
# is scaled to span it, as the challenge's round phantoms do, so an image's corners go unmeasured.
format_version: 1
beam: fan
detector: flat
detector_count: 1024
detector_spacing: 0.3574    # mm, at the detector
detector_offset: 0.0        # elements
source_to_center: 500.0     # mm
source_to_detector: 1000.0  # mm
views: 128
arc: 360                    # degrees, end point left out
start_angle: 0              # degrees
image_size: 512             # pixels
pixel_size: 0.3516          # mm
fit_to_field: true
