"""Training. The only part of calo that imports Lightning."""
