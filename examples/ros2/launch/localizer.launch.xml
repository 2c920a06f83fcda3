<launch>
  <arg name="params_file" default="$(find-pkg-share splathloc_ros)/config/localizer.yaml"/>
  <arg name="image" default="image" description="Raw, or compressed if it ends in /compressed"/>
  <arg name="camera_info" default="camera_info" description="If it is not beside the image"/>
  <arg name="odom" default="odom"/>
  <arg name="use_sim_time" default="false"/>

  <node pkg="splathloc_ros" exec="localizer" name="splathloc" output="screen">
    <param from="$(var params_file)"/>
    <param name="use_sim_time" value="$(var use_sim_time)"/>
    <remap from="image" to="$(var image)"/>
    <remap from="camera_info" to="$(var camera_info)"/>
    <remap from="odom" to="$(var odom)"/>
  </node>
</launch>
