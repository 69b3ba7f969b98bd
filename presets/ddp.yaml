# DDPTransformer's scan: a parallel beam on 512 x 512 images.
# The draft gives no detector, so this one is ours. Every image is scaled to fit it, corners included.
format_version: 2
beam: parallel
detector_count: 512
detector_spacing: 0.7       # mm
detector_offset: 0.0        # elements
views: 64
arc: 180                    # degrees, end point left out
start_angle: 0              # degrees
image_size: 512             # pixels
pixel_size: 0.495           # mm
fit_to_field: corners
