"""Known dynamics: controller classes, their costs and K_opt."""
