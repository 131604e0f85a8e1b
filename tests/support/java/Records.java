import java.util.Date;
import org.bouncycastle.cms.jcajce.JcaSimpleSignerInfoVerifierBuilder;
import org.bouncycastle.operator.jcajce.JcaDigestCalculatorProviderBuilder;
import org.bouncycastle.tsp.ers.*;

/**
 * Checks an evidence record with Bouncy Castle's ERS classes.
 * Arguments: the record, and each object that it must cover. Returns "valid".
 */
public class Records {
    public static String run(byte[][] args) throws Exception {
        ERSEvidenceRecord record =
                new ERSEvidenceRecord(args[0], new JcaDigestCalculatorProviderBuilder().build());
        Date never = new Date(Long.MAX_VALUE);
        ERSData[] objects = new ERSData[args.length - 1];
        for (int i = 0; i < objects.length; i++) {
            objects[i] = new ERSByteData(args[i + 1]);
            record.validatePresent(objects[i], never);
        }
        if (objects.length > 1) {
            record.validatePresent(new ERSDataGroup(objects), never);
        }
        record.validate(
                new JcaSimpleSignerInfoVerifierBuilder().build(record.getSigningCertificate()));
        return "valid";
    }
}
