"""The methods of `Fit`, by topic. Each checks its arguments, and leaves the work to the modules beside this folder."""
