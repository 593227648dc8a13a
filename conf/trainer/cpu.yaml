# Arguments of Lightning's Trainer. Add any other with a plus: +trainer.max_time=00:01:00:00
# Of them the sampler follows only the devices, the processes, the logs, the progress bar and max_time.
accelerator: cpu
devices: 1
max_epochs: 1000  # for a learned dictionary, which usually stops much sooner
