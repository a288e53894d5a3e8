"""The widget "Editor": every edit's widget in one dock, round one image."""
