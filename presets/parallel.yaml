# A parallel beam over half a turn, with the field of the clinical scanner.
format_version: 1
beam: parallel
detector_count: 736
detector_spacing: 0.7       # mm
detector_offset: 0.0        # elements
views: 64
arc: 180                    # degrees, end point left out
start_angle: 0              # degrees
image_size: 512             # pixels
pixel_size: 0.7             # mm
