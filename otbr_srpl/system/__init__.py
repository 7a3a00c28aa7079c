"""What every part needs from the host: interfaces, private files, certificates, safe text."""
