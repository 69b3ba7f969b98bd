format_version: 1
beam: fan
detector: curved
detector_count: 24
detector_spacing: 30
detector_offset: 0.25
source_to_center: 595
source_to_detector: 1085.6
angles: [0, 30, 75, 100, 160, 200, 255, 310]
image_size: 16
pixel_size: 16
