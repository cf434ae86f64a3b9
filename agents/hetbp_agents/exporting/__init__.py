"""Exporting a trained model as an ONNX file, and running that file without PyTorch.

`api.export` takes each stage through `stages.export_stage`, whose steps are these:

1. `originals` copies the stage's model, and refuses one that has memory or is random.
2. `tracing` translates it for graphs of any size, with the help of `sizes` and `tidying`.
3. `verifying` compares the two on the graphs of `samples`. `layers` names the layer at fault.

`files` writes and reads the file, whose metadata is in `description`, and `running` runs it on the
arrays of `inputs`. Those four do not need PyTorch.
"""
