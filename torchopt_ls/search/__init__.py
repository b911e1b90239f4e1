"""Line searches on plain floats. Nothing here imports torch."""
