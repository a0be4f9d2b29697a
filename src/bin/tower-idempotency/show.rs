use tower_idempotency::IdempotencyStore;

use crate::{
    failure::Failure,
    output::Output,
    store::{StoreOptions, admin},
    target::Target,
    view::RecordView,
};

#[derive(clap::Args)]
pub(crate) struct Show {
    #[command(flatten)]
    target: Target,
    /// Print this step's provider key, in place of the failed or the last saved step's.
    #[arg(long, value_name = "NAME")]
    step: Option<String>,
}

impl Show {
    pub(crate) async fn run(self, options: &StoreOptions, output: Output) -> Result<(), Failure> {
        let (id, store) = (self.target.id().await?, options.connect().await?);
        let admin = admin(&store)?;
        let seen = store.inspect(&id).await?.ok_or(self.target.absent(id))?;
        let view = RecordView::new(&seen, &admin, self.step.as_deref());
        Ok(output.print(&view, view.lines())?)
    }
}
