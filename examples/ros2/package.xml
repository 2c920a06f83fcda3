<?xml version="1.0"?>
<package format="3">
  <name>splathloc_ros</name>
  <version>0.3.0</version>
  <description>Localizes a robot's cameras with a splathloc server. It needs splathloc-client from pip.</description>
  <!-- The format demands an address. This one is reserved, and reaches nobody. -->
  <maintainer email="splathloc@example.invalid">splathloc</maintainer>
  <license>Apache-2.0</license>

  <exec_depend>diagnostic_msgs</exec_depend>
  <exec_depend>geometry_msgs</exec_depend>
  <exec_depend>launch_ros</exec_depend>
  <exec_depend>launch_xml</exec_depend>
  <exec_depend>nav_msgs</exec_depend>
  <exec_depend>python3-numpy</exec_depend>
  <exec_depend>rcl_interfaces</exec_depend>
  <exec_depend>rclpy</exec_depend>
  <exec_depend>sensor_msgs</exec_depend>
  <exec_depend>tf2_ros_py</exec_depend>

  <export>
    <build_type>ament_python</build_type>
  </export>
</package>
