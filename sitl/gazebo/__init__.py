"""Gazebo as a back end: a world with solid ground, its server, and a witness of crashes."""
