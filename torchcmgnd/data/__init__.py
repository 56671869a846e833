"""From files and users' containers to one padded batch."""
