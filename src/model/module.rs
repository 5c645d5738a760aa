//! [`Energy`] as a burn module. A derived one could not name its parameters after its terms'.

use std::fmt;

use burn::module::{
    Content, Devices, Module, ModuleDisplay, ModuleDisplayDefault, ModuleMapper, ModuleVisitor,
};
use burn::tensor::Device;

use super::Energy;

const CONTAINER: &str = "Struct:Energy";

impl Module for Energy {
    fn collect_devices(&self, devices: Devices) -> Devices {
        self.params.collect_devices(devices)
    }

    fn fork(self, device: &Device) -> Self {
        Self { params: self.params.fork(device), ..self }
    }

    fn to_device(self, device: &Device) -> Self {
        Self { params: self.params.to_device(device), ..self }
    }

    fn train(self) -> Self {
        Self { params: self.params.train(), ..self }
    }

    fn valid(&self) -> Self {
        Self { params: self.params.valid(), topology: self.topology.clone() }
    }

    fn materialize(self) -> Self {
        Self { params: self.params.materialize(), ..self }
    }

    fn visit<V: ModuleVisitor>(&self, visitor: &mut V) {
        for (parameter, param) in self.params() {
            visitor.enter_module(parameter.name(), CONTAINER);
            param.visit(visitor);
            visitor.exit_module(parameter.name(), CONTAINER);
        }
    }

    fn map<M: ModuleMapper>(self, mapper: &mut M) -> Self {
        let mut params = Vec::with_capacity(self.params.len());
        for (parameter, param) in self.topology.parameters().iter().zip(self.params) {
            mapper.enter_module(parameter.name(), CONTAINER);
            params.push(Module::map(param, mapper));
            mapper.exit_module(parameter.name(), CONTAINER);
        }
        Self { params, topology: self.topology }
    }
}

impl ModuleDisplayDefault for Energy {
    fn content(&self, content: Content) -> Option<Content> {
        let add = |content: Content, (parameter, param): (&super::Parameter, _)| {
            content.add(parameter.name(), param)
        };
        self.params().fold(content.set_top_level_type("Energy"), add).optional()
    }

    fn num_params(&self) -> usize {
        Module::num_params(self)
    }
}

impl ModuleDisplay for Energy {}

impl fmt::Display for Energy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.format(Default::default()))
    }
}
