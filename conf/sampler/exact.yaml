_target_: torch_pacbayes.samplers.Exact
