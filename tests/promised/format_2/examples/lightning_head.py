"""`GibbsLinear` as the last layer of your own Lightning module, configured by Hydra.

    python examples/lightning_head.py width=32 trainer.max_epochs=60 +head.size_ratio=0.8

The settings are in `lightning_head.yaml`, and the data are simulated.
"""

import hydra
import pytorch_lightning as pl
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.utils import instantiate
from omegaconf import DictConfig
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torch_pacbayes import GibbsLinear, datasets


class Network(pl.LightningModule):
    def __init__(self, body: nn.Module, head: GibbsLinear, num_data: int, rate: float) -> None:
        super().__init__()
        self.body, self.head, self.num_data, self.rate = body, head, num_data, rate

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.body(x))

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        x, y = batch
        return self.head.loss(self.body(x), y, self.num_data)  # which also trains the head

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=self.rate)


@hydra.main(config_path=".", config_name="lightning_head", version_base="1.3")
def main(config: DictConfig) -> None:
    pl.seed_everything(config.seed)
    data = datasets.friedman(1500, num_features=5, seed=config.seed)
    x, x_held = (data.x.float() - 0.5).split([1200, 300])
    y, y_held = data.y.float()[:, None].split([1200, 300])
    x_test, y_test = data.x_test.float() - 0.5, data.y_test.float()[:, None]

    width = config.width
    body = nn.Sequential(nn.Linear(5, width), nn.GELU(), nn.Linear(width, width), nn.GELU())
    network = Network(body, instantiate(config.head), len(x), config.learning_rate)
    loader = DataLoader(TensorDataset(x, y), config.batch_size, shuffle=True)
    instantiate(config.trainer).fit(network, loader)

    network.eval()
    with torch.no_grad():
        network.head.fit(body(x), y)  # samples the posterior, which the intervals need
        network.head.calibrate(body(x_held), y_held)  # on rows that the body has not seen
        lower, upper = network.head.predict_interval(body(x_test), level=0.9)
        error = (network(x_test) - y_test).square().mean().sqrt()
    coverage = ((lower <= y_test) & (y_test <= upper)).float().mean()
    print(f"RMSE {error:.2f}, where the noise is 1. The 90% intervals cover {coverage:.1%}.")
    torch.save(network.state_dict(), f"{HydraConfig.get().runtime.output_dir}/network.pt")


if __name__ == "__main__":
    main()
