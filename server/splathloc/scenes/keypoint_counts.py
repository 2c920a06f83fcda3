"""How a photo's keypoint inliers are counted. A query's count is compared with those that a build stored."""

FIRST_KEYPOINTS = 1536  # the photo's strongest
POOLED = 6  # keyframes that one pose is solved over
RANSAC_THRESHOLD, INLIER = 6.0, 4.0  # pixels
PLENTY = 300  # inliers. A wrong place gets half as many at most, unless the map knows it for a look-alike
SYMMETRIC = 250  # inliers of a keyframe's mirror image, from which no render tells the two apart
