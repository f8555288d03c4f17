"""Geometry files, pictures and files for ParaView. Private: import `read` from `madbno`."""
