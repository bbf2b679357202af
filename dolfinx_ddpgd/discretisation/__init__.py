"""From meshes and forms to affine sums of matrices and trace maps, by DOLFINx."""
