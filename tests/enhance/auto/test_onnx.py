"""AutoEnhance as an ONNX model, in onnxruntime."""

import onnxruntime
import pytest
import torch
from support import psnr, small

import enhtorch


@pytest.mark.skipif(torch.__version__ < "2.9", reason="the exporter of an older torch lacks some operators")
@pytest.mark.filterwarnings("ignore")
def test_one_export_serves_every_size(quick_tracing):
    enhancer, sizes = (
        enhtorch.AutoEnhance(validate=False).eval(),
        dict.fromkeys((2, 3), torch.export.Dim.DYNAMIC),
    )
    example = torch.rand(1, 3, 200, 300)
    torch.onnx.export(enhancer, (example,), "auto.onnx", dynamic_shapes=(sizes,), dynamo=True, optimize=False)
    runtime = onnxruntime.InferenceSession("auto.onnx")
    night = (small("coffee", 1) / 2000 + 0.01 * torch.randn(1, 3, 400, 600)).clamp(0, 1)
    for image in (night, night[..., :17, :31], night[..., :301, :97], 0.4 + small("chelsea", 3) / 500):
        [result] = runtime.run(None, {runtime.get_inputs()[0].name: image.contiguous().numpy()})
        assert psnr(torch.from_numpy(result), enhancer(image)) > 45
