"""Where the camera may be, by ever costlier means."""
