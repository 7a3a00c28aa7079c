"""Test hosts in their own network namespaces, and the programs that run on them."""
