"""Getting the segments that this node lacks, from peers and origins."""
