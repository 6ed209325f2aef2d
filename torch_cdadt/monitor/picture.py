"""A picture of the network."""

import networkx as nx
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from torch_cdadt.network import Topology

_SIDE = 720  # drawn at twice the final size, to smooth the lines
_MOST_LINKS = 5000


def layout(topology: Topology) -> np.ndarray:
    """A position in ``[-1, 1]²`` for each agent."""
    graph = topology.graph
    if not 4 <= topology.size <= 128 or len({degree for _, degree in graph.degree}) == 1:
        return np.array(list(nx.circular_layout(graph).values()))
    jitter = np.random.default_rng(0).normal(0, 0.05, (topology.size, 2))
    start = {rank: position + jitter[rank] for rank, position in nx.spectral_layout(graph).items()}
    return np.array(list(nx.spring_layout(graph, pos=start, iterations=200, seed=0).values()))


def draw_network(topology: Topology) -> np.ndarray:
    """An RGB image, of shape ``(height, width, 3)``."""
    image = Image.new("RGB", (_SIDE, _SIDE), "white")
    draw = ImageDraw.Draw(image)
    centers = (layout(topology) * 0.39 + (0.5, 0.54)) * _SIDE
    radius = min(24.0, max(2.0, 700 / topology.size))
    for i, j in list(topology.graph.edges)[:_MOST_LINKS]:
        draw.line([*centers[i], *centers[j]], fill="#9aa5b1", width=3 if topology.size <= 64 else 1)
    font = ImageFont.load_default(radius)
    for rank, center in enumerate(centers):
        draw.ellipse([*(center - radius), *(center + radius)], fill="#1f6feb")
        if topology.size <= 48:
            draw.text(tuple(center), str(rank), fill="white", font=font, anchor="mm")
    title = f"{topology.size} agents, lambda = {topology.contraction:.4f}"
    draw.text((_SIDE / 2, 36), title, fill="black", font=ImageFont.load_default(34), anchor="mm")
    return np.array(image.reduce(2))
