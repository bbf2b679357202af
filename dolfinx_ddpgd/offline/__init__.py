"""The offline stage: from plain matrices to modes. It knows no mesh and no physics."""
