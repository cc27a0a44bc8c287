import io.grpc.ManagedChannel;
import io.grpc.ManagedChannelBuilder;
import io.grpc.StatusRuntimeException;
import java.util.concurrent.TimeUnit;
import lossfold.v1.BookOuterClass.LabelColumn;
import lossfold.v1.BookOuterClass.LiveBookRef;
import lossfold.v1.Drc.DrcBook;
import lossfold.v1.Drc.DrcLimit;
import lossfold.v1.Drc.DrcLimitUse;
import lossfold.v1.Drc.DrcQuery;
import lossfold.v1.Drc.DrcTrades;
import lossfold.v1.Result.DrcResult;
import lossfold.v1.RiskServiceGrpc;
import lossfold.v1.RiskServiceOuterClass.CheckTradesRequest;

/**
 * A desk's pre-trade check: would one more bond take the desk's own default risk charge over its limit?
 *
 * <p>The server holds the live book with its model, so the check sends only the trade. The arguments are
 * {@code HOST:PORT BOOK DESK OBLIGOR NOTIONAL LIMIT}. The exit status is 0 within the limit, 1 over it or too close to
 * tell, and 2 without an answer.
 */
public final class PreTrade {
  /** A trader waits no longer, and the server stops working at the deadline. */
  private static final int PATIENCE_SECONDS = 30;

  private PreTrade() {}

  private static CheckTradesRequest request(String book, String desk, String obligor, double notional, double limit) {
    // A table has one list for each column. The obligor's rating and loadings come from the book.
    DrcBook bond =
        DrcBook.newBuilder()
            .addId("new trade")
            .addObligor(obligor)
            .addSeniority("senior")
            .addNotional(notional)
            .addMarketValue(notional)
            .addMaturity(5)
            .addLgd(0.6)
            .addLgdSd(0.2)
            .addLabels(LabelColumn.newBuilder().setName("desk").addValues(desk))
            .build();
    DrcQuery query =
        DrcQuery.newBuilder()
            .setLiveBook(LiveBookRef.newBuilder().setName(book))
            .setWhatIf(DrcTrades.newBuilder().setPositions(bond))
            .setGroupBy("desk")
            .setStandAlone(true)
            .addLimits(DrcLimit.newBuilder().setGroup(desk).setLimit(limit))
            .setTolerance(1e-3)
            .build();
    return CheckTradesRequest.newBuilder().setQuery(query).build();
  }

  private static int check(ManagedChannel channel, CheckTradesRequest request) {
    DrcResult result;
    try {
      result =
          RiskServiceGrpc.newBlockingStub(channel)
              .withDeadlineAfter(PATIENCE_SECONDS, TimeUnit.SECONDS)
              .checkTrades(request)
              .getResult();
    } catch (StatusRuntimeException refusal) {
      System.err.println("No answer: " + refusal.getMessage());
      return 2;
    }
    result.getWarningsList().forEach(warning -> System.err.println("Warning: " + warning));
    DrcLimitUse use = result.getLimits(0);
    // A limit within the stated error counts against the trade, so that no breach passes as rounding.
    boolean within = !use.getBreached() && !use.getUndecided();
    System.out.printf(
        "%s: the desk's charge would be %.0f of its limit of %.0f, and the bank's would change by %+.0f%n",
        within ? "Approved" : "Refused", use.getUsed(), use.getLimit(), result.getChange());
    return within ? 0 : 1;
  }

  public static void main(String[] arguments) {
    CheckTradesRequest request;
    try {
      double notional = Double.parseDouble(arguments[4]);
      request = request(arguments[1], arguments[2], arguments[3], notional, Double.parseDouble(arguments[5]));
    } catch (ArrayIndexOutOfBoundsException | NumberFormatException fault) {
      System.err.println("Usage: PreTrade HOST:PORT BOOK DESK OBLIGOR NOTIONAL LIMIT");
      System.exit(2);
      return;
    }
    ManagedChannel channel = ManagedChannelBuilder.forTarget(arguments[0]).usePlaintext().build();
    int status = check(channel, request);
    channel.shutdownNow();
    System.exit(status);
  }
}
