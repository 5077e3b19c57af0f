"""What FAT and exFAT share: chains of clusters, directories of 32-byte slots, and write order."""
