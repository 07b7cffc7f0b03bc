"""What every language compiles to: expression trees, and guarded transitions over integer variables."""
