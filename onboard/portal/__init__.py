"""The portal: what a resident sees on joining the Wi-Fi."""
