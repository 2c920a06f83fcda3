# Every parameter, with its default. Lengths are in metres, and times in seconds.
/**:
  ros__parameters:
    server: 127.0.0.1:50051  # or several, with commas between them
    scene: ""                # without one, the server searches those that it has loaded
    token_file: ""           # holds the bearer token. It is read again after a refusal
    tls: false               # with the public authorities. Any of the next three turns TLS on too
    tls_ca: ""
    tls_cert: ""             # with tls_key, for mutual TLS
    tls_key: ""

    images: [image]          # one topic for each camera. The first one's images set the pace
    image_transport: raw     # compressed adds /compressed to each topic
    rectified: auto          # true or false. With auto, a topic named like image_rect is
    sync_tolerance: 0.02     # between the stamps of a rig's images

    frame_id: map
    base_frame: ""           # whose pose is published. Without it, the first camera's
    odom_frame: ""           # with it, odometry comes from tf and not from the topic odom
    axes: ros_body           # of a camera's pose: x forward and z up, or ros_optical
    initial_radius: 2.0      # around an initialpose, besides three of its standard deviations

    publish_tf: true         # map to odom
    transform_tolerance: 0.0 # by which its stamp is set ahead of the odometry's
    transform_timeout: 30.0  # without an answer, after which it is withheld
    max_sigma: 1.0           # of the robot's position, beyond which it is withheld
