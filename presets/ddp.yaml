# DDPTransformer's scan: a parallel beam on 512 x 512 images.
# The draft gives no detector, so this one has an element a pixel, and every image is scaled to span it.
format_version: 1
beam: parallel
detector_count: 512
detector_spacing: 0.7       # mm
detector_offset: 0.0        # elements
views: 64
arc: 180                    # degrees, end point left out
start_angle: 0              # degrees
image_size: 512             # pixels
pixel_size: 0.7             # mm
fit_to_field: true
