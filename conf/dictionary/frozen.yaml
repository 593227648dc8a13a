# A model that train saved. For any other, replace dictionary.module.
_target_: torch_pacbayes.dictionaries.Frozen
module:
  _target_: torch_pacbayes.load
  path: ???
